"""The experiments of Wang, Cheung and Wang (arXiv:1812.02109), and the samplers they compare."""
