"""Does a network tolerate f liars? If not, why not, and what would mend it?"""
