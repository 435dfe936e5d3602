"""Step methods: thin wrappers that let `pm.sample` and `pk.sample` drive the core's samplers."""
