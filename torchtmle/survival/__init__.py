"""Cells of time, the curves that hazards on them imply, and the counting-process likelihood.

Tensors keep one axis order throughout: [arm, subject, cause, cell], with any of the axes left out.
"""
