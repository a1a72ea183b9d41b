"""Reading a Zarr array as it was opened, straight into the buffers of our tasks."""
