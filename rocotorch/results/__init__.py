"""What a solve returns: the `result`, its `status`, its events and its figures.

`events` groups a sparse signal's samples, and `measurement` refits them by an `event_model`.
"""
