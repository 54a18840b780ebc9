"""Plane meshes of label images: the pixels' borders are traced, smoothed, cut into arcs and filled."""
