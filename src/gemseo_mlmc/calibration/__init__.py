"""What measurements say of the inputs."""
