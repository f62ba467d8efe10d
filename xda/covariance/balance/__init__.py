"""Physical relations between the errors of variables, as steps of a control variable transform."""
