"""One file for each public function. Each is collective over `comm`, by default all ranks."""
