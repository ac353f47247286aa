"""The functions behind the commands. They join files, the engine and results."""
