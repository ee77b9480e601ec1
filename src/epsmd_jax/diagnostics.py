"""The paper's assumptions, as checks that a user can run."""

from epsmd_jax._src.diagnostics.coherence import check_coherence
from epsmd_jax._src.diagnostics.finding import Finding
from epsmd_jax._src.diagnostics.qualification import check_qualification

__all__ = ["Finding", "check_coherence", "check_qualification"]
