"""The grid of time cells, the curves that cause-specific hazards imply, and the counting-process likelihood.

Tensors keep one axis order throughout: [arm, subject, cause, cell], with any of the axes left out.
"""
