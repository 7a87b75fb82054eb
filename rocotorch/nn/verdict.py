import numpy as np

from rocotorch.results.status import Status


def judge(last, answer, starts):
    return np.full(len(answer.signal), Status.OK)
