"""What a solve returns: the `result`, its `status`, its `events` and its `figures`."""
