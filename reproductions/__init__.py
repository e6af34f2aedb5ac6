"""The experiments of Boob, Deng and Lan's paper, rebuilt on the public interface."""
