"""`make bench`: the gateway beside nginx and HAProxy. docs/development/performance.md has the method."""
