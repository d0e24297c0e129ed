"""A primal-dual interior-point method, for programs with scenarios, logarithms or several periods.

solver       which stages the method takes, and the candidates that it returns
translation  stages as a smooth program, with the table of forms
smooth       the smooth program: its variables, sums and constraints
iterate      Mehrotra's predictor-corrector iteration
newton       the Newton system of one iteration, and its reduction to the weights
images       the linear map that all terms are functions of, and the factorisation that it allows
"""
