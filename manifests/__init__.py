"""What gets installed. `mpimux install`, kustomize and Helm all read these same files."""
