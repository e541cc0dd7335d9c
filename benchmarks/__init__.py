"""Timings of mapaccord against its peers, in the same run. Run them with ./run bench."""
