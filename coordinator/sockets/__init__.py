"""The coordinator over real sockets: it launches, ticks and logs, and computes no estimate."""
