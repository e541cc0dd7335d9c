"""Volumes, and their DE-9IM matrices against points, lines, areas and each other, all taken in 3D.

A volume is what a closed surface encloses, by the even-odd rule, so the way its faces turn does not
matter. A cell of a matrix can be 3. No shape is cut or moved: each cell is filled by finding a
witness for it. Without a tolerance the arithmetic is rational, and so exact.
"""
