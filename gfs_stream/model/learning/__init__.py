"""The steps of `gfs_stream.model.learned.fit_model`."""
