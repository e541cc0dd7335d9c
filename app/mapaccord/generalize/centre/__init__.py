"""The centre line of one polygon.

`mesh` triangulates it, finely enough that the middles of the inner edges, the *chords*, lie along
its centre. `pruning` chooses the triangles that the line passes, and `skeleton` strings their chords
into *branches*. That much is inside the polygon by construction. `ends`, `forks` and `drawing` then
shape it as a cartographer would, and each makes a change only if the result is still inside.

A *joint* is a point that the line must reach, because a neighbour's line ends there too. Its
*span* is how far the border that it lies on runs from it.
"""
