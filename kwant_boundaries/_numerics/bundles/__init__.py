"""Groups of bands over a torus of angles, their Berry phases and their symmetries."""
