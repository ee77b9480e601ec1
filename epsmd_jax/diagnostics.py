"""The paper's assumptions, as checks that a user can run."""

from epsmd_jax._src.analysis.coherence import check_coherence
from epsmd_jax._src.analysis.finding import Finding
from epsmd_jax._src.analysis.qualification import check_qualification

__all__ = ["Finding", "check_coherence", "check_qualification"]
