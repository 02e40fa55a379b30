"""Two batteries that look for silent faults on random logs, through the public interface alone."""
