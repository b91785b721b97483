"""`make bench`: the gateway beside nginx and HAProxy. docs/performance.md has the method."""
