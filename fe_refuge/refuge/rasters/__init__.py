"""Rasters: habitat that varies from pixel to pixel, and refuges that are made of pixels."""
