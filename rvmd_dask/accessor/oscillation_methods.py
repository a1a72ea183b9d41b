"""The methods of a result that describe its own oscillations."""

from __future__ import annotations

import xarray as xr

from rvmd_dask.accessor.result_access import ResultAccess


class OscillationMethods(ResultAccess):
    def oscillations(self) -> xr.Dataset:
        """Describe each pair, and each single mode, by a map of amplitude and a map of phase.

        The field of an oscillation is about amplitude(x) · envelope(t) · cos(angle(t) − phase(x)).
        The envelope has a mean square of 1, and the angle is that of the first mode's coefficient.
        So the phase rises in the direction in which a wave travels.

        Returns
        -------
        xarray.Dataset
            Variables over ``oscillation``, which counts from 1. What does not apply is NaN.

            - ``amplitude``, ``phase`` (oscillation, space): in the data's units, and in radians.
              They are lazy if φ is. For a Dataset they are ``amplitude_<name>`` and so on.
            - ``envelope``, ``angle`` (time, oscillation): without a unit, and in unwrapped radians.
              For a mode that does not oscillate, envelope · cos(angle) is just its coefficient,
              scaled.
            - ``modes`` (oscillation, pair_member): the labels of the modes. The second is 0 if
              there is only one.
            - ``frequency``, ``period``: in cycles per unit of time, and in that unit. A trend or a
              single bump has no period.
            - ``energy``, ``share``: the energy of the field, and its share of the data's energy.
            - ``kind``: ``"line"`` for a steady tone; ``"band"`` for a significant peak with a width
              of its own; ``"broad"`` for a pattern that dominates a band without a peak;
              ``"trend"``; ``"background"`` for none of these; or ``"untested"``, as for POD.
            - ``p_value``: the significance of the peak, allowing for the search over frequencies.
            - ``frequency_error``: the standard error of the mean frequency over this record.
            - ``bandwidth``: the half-power width of the filter.
            - ``linewidth``: the half-power width of a band, which is twice its damping ratio times
              its frequency.
            - ``direction``: the energy at positive frequencies less that at negative ones, over
              their sum. It is 1 if u + iv turns anticlockwise, and 0 for real data.

        Examples
        --------
        A wave of amplitude 3, whose phase rises by a quarter of a cycle from x = 0 to x = 0.25:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = 3 * np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> wave = data.rvmd.decompose().rvmd.oscillations().sel(oscillation=1)
        >>> wave.kind.item(), round(float(wave.period), 3), round(float(wave.amplitude.mean()), 1)
        ('line', 0.2, 3.0)
        >>> turn = wave.phase.sel(x=0.25) - wave.phase.sel(x=0)
        >>> round(float(turn) / (2 * np.pi) % 1, 2)
        0.25
        """
        from rvmd_dask.analysis.oscillations import oscillations

        return oscillations(self._result())

    def hilbert(self, *, bins: int = 128) -> xr.Dataset:
        """Return the envelope, phase and instantaneous frequency of each coefficient.

        They are those of the analytic signal c + i H(c), where H is the Hilbert transform. A
        complex coefficient is taken as its own analytic signal.

        Parameters
        ----------
        bins : int, default 128
            The number of frequencies in the Hilbert spectrum.

        Returns
        -------
        xarray.Dataset
            - ``amplitude`` (time, mode): the envelope, in the units of the coefficients.
            - ``phase`` (time, mode): the unwrapped phase, in radians.
            - ``instantaneous_frequency`` (time, mode): in cycles per unit of time.
            - ``growth_rate`` (time, mode): the rate of change of the envelope's logarithm, per unit
              of time, averaged over one cycle.
            - ``reliable`` (time, mode): whether the envelope exceeds two ``coefficient_error``.
              Where it does not, the phase and the two rates mean nothing.
            - ``spectrum`` (time, frequency): the Hilbert spectrum, which has each mode's squared
              amplitude in the bin of its instantaneous frequency.
            - ``marginal`` (frequency): the time mean of ``spectrum``.

        Examples
        --------
        A chirp whose frequency is 10 + t:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = (np.cos(2 * np.pi * (10 * t + t**2 / 2)) * x).assign_coords(time=t, x=x)
        >>> signals = data.rvmd.decompose(1, bandwidth=20).rvmd.hilbert()
        >>> signals.instantaneous_frequency.sel(mode=1, time=[1, 2, 3]).values.round(1)
        array([11., 12., 13.])
        """
        from rvmd_dask.analysis.hilbert import hilbert

        return hilbert(self._result(), bins)

    def growth(self) -> xr.Dataset:
        """Return the growth rate and the frequency of each oscillation's exponential phase.

        They are s and f₀ of the Stuart–Landau equation, which is fitted to the envelope A and the
        frequency f: dA/dt = s A − l A³, and f = f₀ + b A². A rise takes precedence over a decay.

        Returns
        -------
        xarray.Dataset
            Variables over ``oscillation`` and any runs. They are NaN where there is no such phase.

            - ``growth_rate``, ``growth_rate_error``: s per unit of time, which is negative for a
              decay, and its standard error.
            - ``linear_frequency``, ``linear_frequency_error``: f₀ in cycles per unit of time, and
              its standard error.
            - ``start``, ``end``: the first and the last time of the exponential phase.
            - ``saturated_amplitude``, ``saturated_frequency``: those of the limit cycle, if one
              follows. The amplitude is in the units of the coefficients.

        References
        ----------
        J. T. Stuart, "On the non-linear mechanics of wave disturbances in stable and unstable
        parallel flows. Part 1", Journal of Fluid Mechanics 9, 353–370 (1960).

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(2000) / 100, dims="time")
        >>> envelope = 3 / np.sqrt(1 + np.exp(-2 * 0.8 * (t - 8)))
        >>> onset = (envelope * np.cos(2 * np.pi * 5 * t)).assign_coords(time=t)
        >>> found = onset.rvmd.decompose().rvmd.growth().sel(oscillation=1)
        >>> [round(float(found[name]), 1) for name in ("growth_rate", "saturated_amplitude")]
        [0.8, 3.0]
        """
        from rvmd_dask.analysis.dynamics.growth import growth

        return growth(self._result())

    def coupling(self) -> xr.Dataset:
        """List the harmonics and triads whose frequencies add up, and test their phases.

        Steady tones keep any relation of their phases, coupled or not. So the test asks whether the
        phase of the fastest oscillation follows the others' when those wander.

        Returns
        -------
        xarray.Dataset
            Variables over ``relation``, which may be empty.

            - ``oscillation``, ``first``, ``second``, ``multiple``: labels in ``oscillations()``,
              and a whole number. The frequency of ``oscillation`` is ``multiple`` times that of
              ``first``, plus that of ``second``. For a harmonic, ``second`` is 0.
            - ``name``: that sum in words, such as "2 × oscillation 4".
            - ``locking``: the length of the mean phasor of the phases' difference, from 0 to 1.
            - ``p_value``: the chance that independent phases would wander so alike. It allows for
              how few independent values they have, but not for the number of relations.
            - ``verdict``: ``"locked"`` if that is below 0.05 and the locking is above a third, and
              otherwise ``"not shown"``. If the phases do not wander, it is
              ``"too steady to tell"``, and the p-value is NaN.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> steps = 2 * np.pi * 0.05 + 0.03 * np.random.default_rng(0).normal(size=4000)
        >>> angle = xr.DataArray(steps.cumsum(), dims="time")
        >>> data = xr.concat([np.cos(angle), np.cos(2 * angle + 1) / 2], "x")
        >>> found = data.rvmd.decompose().rvmd.coupling().isel(relation=0)
        >>> found.oscillation.item(), found["name"].item(), found.verdict.item()
        (2, '2 × oscillation 1', 'locked')
        """
        from rvmd_dask.analysis.dynamics.coupling import coupling

        return coupling(self._result())

    def correlation(self) -> xr.Dataset:
        """Return the maximum cross-correlation of every two coefficients, and its lag.

        Returns
        -------
        xarray.Dataset
            - ``correlation`` (mode, other_mode): the maximum over all lags, from 0 to 1.
            - ``phase_lag`` (mode, other_mode): that lag in cycles of ``mode``, within ±0.5. It is
              positive where ``other_mode`` follows ``mode``.

        Examples
        --------
        The two modes of a travelling wave are a quarter of a cycle apart:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> found = data.rvmd.decompose().rvmd.correlation().sel(mode=1, other_mode=2)
        >>> round(float(found.correlation), 1), round(abs(float(found.phase_lag)), 2)
        (1.0, 0.25)
        """
        from rvmd_dask.analysis.correlation import correlation

        return correlation(self._result())

    def pairs(self, *, min_correlation: float | None = None) -> xr.Dataset:
        """List the pairs of modes that make travelling waves.

        These are the pairs that the solver tied. In a result made without ``tie_pairs``, they are
        modes of about one frequency whose coefficients are 0.1 to 0.4 cycles apart, and whose φ are
        not parallel.

        Parameters
        ----------
        min_correlation : float, optional
            Leave out the pairs whose maximum cross-correlation is below this. By default no tied
            pair is left out, and other pairs need 0.9.

        Returns
        -------
        xarray.Dataset
            - ``modes`` (pair, pair_member): the labels of the two modes.
            - ``frequency`` (pair): their mean frequency, in cycles per unit of time.
            - ``correlation``, ``phase_lag`` (pair): as in ``correlation()``; the lag is in cycles.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> pairs = data.rvmd.decompose().rvmd.pairs()
        >>> pairs.modes.values.tolist(), pairs.frequency.values.round(2).tolist()
        ([[1, 2]], [5.0])
        """
        from rvmd_dask.analysis.correlation import pairs

        return pairs(self._result(), min_correlation)

    def modulation(self) -> xr.DataArray:
        """Return the correlation of each mode's envelope with the coefficient of each slow mode.

        A value near 1 or −1 means that the slow mode modulates the amplitude of the other.
        A mode that does not oscillate has no envelope, and gets NaN.

        Returns
        -------
        xarray.DataArray
            Pearson's coefficient over (mode, slow_mode). It is NaN unless ``slow_mode`` has at most
            a quarter of the frequency of ``mode``. Modes that are slow for no other are not listed.

        Examples
        --------
        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> slow = np.cos(2 * np.pi * t)
        >>> fast = (1 + slow / 2) * np.cos(2 * np.pi * 20 * t)
        >>> data = slow * np.cos(2 * np.pi * x) + fast * np.sin(2 * np.pi * x)
        >>> data = data.assign_coords(time=t)
        >>> found = data.rvmd.decompose(2, bandwidth=5).rvmd.modulation()
        >>> round(abs(float(found.sel(mode=2, slow_mode=1))), 2)
        1.0
        """
        from rvmd_dask.analysis.hilbert import modulation

        return modulation(self._result())

    def envelope_correlation(self) -> xr.Dataset:
        """Return the strongest correlation between the envelopes of every two oscillations.

        Lags go up to a quarter of the record, and the times near its ends and gaps are left out.
        There is no test of significance.

        Returns
        -------
        xarray.Dataset
            - ``correlation`` (oscillation, other_oscillation): Pearson's coefficient. It is
              positive for oscillations that grow together, and negative for those that take turns.
            - ``lag`` (oscillation, other_oscillation): the lag of that correlation, in the unit of
              time. It is positive where ``other_oscillation`` follows.

            Both are NaN for a trend, and for an envelope that varies by less than 1%.

        Examples
        --------
        A burst at the frequency 10, and one at 30 that comes 0.3 later:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> first = np.exp(-4 * (t - 1.8) ** 2) * np.cos(2 * np.pi * 10 * t) * x
        >>> second = np.exp(-4 * (t - 2.1) ** 2) * np.cos(2 * np.pi * 30 * t) * (1 - x)
        >>> modes = (first + second).assign_coords(time=t).rvmd.decompose(2, bandwidth=5)
        >>> found = modes.rvmd.envelope_correlation().sel(oscillation=1, other_oscillation=2)
        >>> round(float(found.correlation), 2), round(float(found.lag), 2)
        (1.0, 0.3)
        """
        from rvmd_dask.analysis.relating.envelopes import envelope_correlation

        return envelope_correlation(self._result())

    def psd(self) -> xr.DataArray:
        """Return the power spectral density (PSD) of the sum of the modes.

        It is one-sided, unwindowed, and averaged over the points with their weights, like the
        data's own PSD in ``modes.psd``. Its sum times the bin width is the mean variance.

        Returns
        -------
        xarray.DataArray
            The PSD over ``frequency``, in the data's units squared per unit of frequency.

        Examples
        --------
        A wave of amplitude 1 has the variance 0.5:

        >>> import numpy as np, xarray as xr, rvmd_dask
        >>> t = xr.DataArray(np.arange(400) / 100, dims="time")
        >>> x = xr.DataArray(np.arange(20) / 20, dims="x")
        >>> data = np.cos(2 * np.pi * (5 * t - x)).assign_coords(time=t, x=x)
        >>> psd = data.rvmd.decompose().rvmd.psd()
        >>> float(psd.idxmax()), round(float(psd.sum() * psd.frequency[1]), 2)
        (5.0, 0.5)
        """
        from rvmd_dask.analysis.spectra import psd

        return psd(self._result())
