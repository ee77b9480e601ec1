"""The methods: each an `init`, a `step` and a `finish`."""
