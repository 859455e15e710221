from . import datasets as datasets
from .data.choices import ChoiceData as ChoiceData
from .data.products import read_products as read_products
from .data.products import read_texts as read_texts
from .data.reader import File as File
from .errors import IdentificationError as IdentificationError
from .errors import InputError as InputError
from .errors import NumericalError as NumericalError
from .errors import TorchproxyWarning as TorchproxyWarning
from .estimation.fit import Fit as Fit
from .estimation.verbs import fit as fit
from .estimation.verbs import fit_at as fit_at
from .models.integration import Integration as Integration
from .models.mixed_logit import MixedLogit as MixedLogit

from .counterfactuals.base import Labelled as Labelled
from .counterfactuals.demand import Demand as Demand
from .counterfactuals.substitution import Diversion as Diversion
from .counterfactuals.substitution import SecondChoice as SecondChoice
from .data.second_choices import read_second_choices as read_second_choices
from .evaluation.hit_rate import hit_rate as hit_rate
from .inference.correction import correct as correct
from .inference.lm1 import lm1 as lm1
from .inference.result import Result as Result

from .proxies.encoder import TextEncoder as TextEncoder
from .proxies.head import ProjectionHead as ProjectionHead
from .proxies.network import ProxyNetwork as ProxyNetwork
from .proxies.pca import pca as pca
from .training.callbacks import HitRateMonitor as HitRateMonitor
from .training.callbacks import LM1Monitor as LM1Monitor
from .training.datamodule import ChoiceDataModule as ChoiceDataModule
from .training.finetune import finetune as finetune
from .training.module import ChoiceModule as ChoiceModule
from .training.settings import Tuning as Tuning

__version__: str
