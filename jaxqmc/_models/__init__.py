"""Models: from normals to log-spot paths, and discounting."""
