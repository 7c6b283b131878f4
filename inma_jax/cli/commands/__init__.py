"""One module a command. Each has ``run(arguments) -> Output``."""
