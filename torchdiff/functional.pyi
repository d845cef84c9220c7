from torchdiff.schemes.curvature import curvature_diffusion as curvature_diffusion
from torchdiff.schemes.curvature import curvature_flow as curvature_flow
from torchdiff.schemes.curvature import gradient_diffusion as gradient_diffusion
from torchdiff.schemes.tensor import tensor_diffusion as tensor_diffusion

from .schemes.adaptive import adaptive_diffusion as adaptive_diffusion
from .schemes.correlation import correlation_diffusion as correlation_diffusion
from .schemes.filter_bank import filter_bank_diffusion as filter_bank_diffusion
from .schemes.implicit import implicit_diffusion as implicit_diffusion
from .schemes.joint import joint_diffusion as joint_diffusion
from .schemes.operational import operational_diffusion as operational_diffusion
from .schemes.perona_malik import perona_malik as perona_malik
from .schemes.reverse import reverse_diffusion as reverse_diffusion
from .schemes.thin_slices import learned_upsampling as learned_upsampling
from .schemes.wavelet import correlation_wavelet as correlation_wavelet
from .schemes.weighted import random_walker as random_walker
from .schemes.weighted import weighted_diffusion as weighted_diffusion
