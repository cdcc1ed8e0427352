# @package _global_
gain: lqr
gamma: null
scale: null
