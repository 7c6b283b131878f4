# moved
each_cell = lambda formula, model, width: model._each_cell(formula, width)  # moved: use model.class_laws()
