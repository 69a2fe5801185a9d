"""Measures how particles spread, through the noise, blur and gaps that a camera adds.

walks          the tracks as steps, corrected for what removing the drift took
displacement   the mean squared displacement
covariances    the steps' covariance at each lag, and the errors of sums of those
coefficient    D and the offset, for the ensemble and for each track
exponent       the exponent of anomalous diffusion, for both
fit            all of those steps, for one movie
switching      a Kalman filter along tracks whose D switches between states
state_learning the states that make the tracks likeliest, and how many
states         each row's state, and each state's share, rates and residence time
"""
