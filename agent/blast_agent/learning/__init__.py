"""From good footage to a bundle, without torch. `blast-train fit` adds the DGMRF to this."""
