"""The host side: what advances, lays out, saves and resumes the runs."""
