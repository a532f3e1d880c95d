"""The files that climate records come in: tables, Tucson ring widths and netCDF grids."""
