from .files import from_record as from_record
from .files import load as load
from .files import read_record as read_record
from .files import save as save
from .files import to_record as to_record
