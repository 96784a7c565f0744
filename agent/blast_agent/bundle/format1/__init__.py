"""The detector of bundle format 1. It is frozen: stored bundles rely on every number in it.

Its terms:

    step    one update of the posterior, made from one frame or from the mean of a few
    ladder  the window lengths, in steps, over which a fault is sought; they grow geometrically
    rung    one of those window lengths, or its index
    temper  a variance inflation factor, measured on held-out footage
    flash   a step with a brief outlier, such as spatter
    gate    the test of whether the laser is on
    DGMRF   the deep Gaussian Markov random field that is the prior over pictures; its eigenvectors are the modes
"""
