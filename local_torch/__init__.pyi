# The public names. `__init__.py` reads this file, and imports each on first use.
from .acquisition.mutual_information import MutualInformation as MutualInformation
from .control.mpc import Situation as Situation
from .errors import DataWarning as DataWarning
from .errors import FitWarning as FitWarning
from .errors import LocalTorchError as LocalTorchError
from .errors import RiskWarning as RiskWarning
from .experiment.api import run as run
from .explorer import Explorer as Explorer
from .fitting.fit import fit as fit
from .logs.reader import read_log as read_log
from .model.model import Model as Model
from .pid import PID as PID
from .problem import Problem as Problem
from .problem.constraints import Constraint as Constraint
from .problem.regions import Box as Box
from .problem.regions import Points as Points
from .strategies.aprbs import Aprbs as Aprbs
from .strategies.base import Plan as Plan
from .strategies.base import Strategy as Strategy
from .strategies.lookahead import Lookahead as Lookahead
from .strategies.minimize import Minimize as Minimize
from .strategies.track import Track as Track
from .systems.plant import Plant as Plant
from .systems.plant import System as System
from .systems.registered import system as system
from .systems.rig import Rig as Rig

__version__: str
