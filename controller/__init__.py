"""The elected leader: advertises slots, releases held jobs, stores profiles, resizes and monitors."""
