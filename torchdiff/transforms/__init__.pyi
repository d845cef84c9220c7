from .acquisition import AcquisitionGrid as AcquisitionGrid
from .for_monai import Diffuse as Diffuse
from .for_monai import DiffuseDict as DiffuseDict
from .for_monai import MeasureNoise as MeasureNoise
from .for_torchio import DiffuseSubject as DiffuseSubject
