"""Systems that users declare themselves, in the language of `lpmdp.language`."""
