"""The bundled models. They are found through entry points, like any other plugin."""
