from jaxpricer.engines.contour import Contour
from jaxpricer.engines.cosine import Cosine
from jaxpricer.files.model_file import load_model, save_model
from jaxpricer.models.constant import Constant
from jaxpricer.models.heston import Heston
from jaxpricer.models.hybrid import Hybrid
from jaxpricer.models.names import parameters, with_parameters
from jaxpricer.models.rates import Factor, Rates
from jaxpricer.models.schobel_zhu import SchobelZhu
from jaxpricer.products.options import *
from jaxpricer.products.inflation import *
from jaxpricer.verbs.pricing import evaluate, price
__all__=[n for n in dir() if n[0]!='_']
