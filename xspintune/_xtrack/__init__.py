"""Every use of xtrack's and xobjects' private attributes. Look here first after an upgrade."""

from .classes import *
from .elements import *
from .expressions import *
from .lines import *
from .links import *
from .pickling import *
from .radiation import *
from .terms import *
from .tracking import *
