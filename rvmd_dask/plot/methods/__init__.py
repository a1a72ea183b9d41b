"""The methods of ``modes.rvmd.plot``, in groups. They only hand over to the figures."""
