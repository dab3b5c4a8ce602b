"""Pages for people: a run, a check or a chaos result as one offline file, and a run as it goes."""
