"""Rebuilds the reference sets from public files. `values` has their best known makespans."""
