"""Zarr, HDF5, NPZ and in-memory arrays behind one interface, and the layout of a problem in them."""
