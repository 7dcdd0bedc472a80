"""The paper's algorithms and diagnostics, for any function of normals."""
