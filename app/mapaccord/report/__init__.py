"""A check, a merge, a mesh or contours as one HTML page that needs no network.

Pictures are inline SVG, and are bounded in size, so a page opens quickly however large its subject.
Users' text is always escaped.
"""
