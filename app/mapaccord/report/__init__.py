"""A check as one HTML page that needs no network.

The worst findings are drawn as inline SVG. The full list is carried compressed and shown a page at
a time, so the file opens quickly however many there are. Users' text is always escaped.
"""
