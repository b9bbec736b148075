use super::*;
use crate::join::DelayCurve;
use crate::model::tests::later_row;

#[test]
fn lambda_times_the_clicks_is_the_number_of_rows_that_the_cvr_tower_sees() {
    let rows: Vec<_> = (0..100_000).map(|id| BatchRow::labelled(id, id % 25 == 0, false)).collect();
    let selection = Objective::new(&Settings::with(&[])).select(&rows, &[]);
    assert_eq!(selection.rows[0].len(), 100_000);
    assert!(selection.rows[1].len().abs_diff(6000) < 150 && selection.rows[1] == selection.rows[2]);
}

#[test]
fn tau_is_the_larger_of_its_two_forms_and_ignores_later_rows() {
    let sample = BatchRow::labelled(0, true, false);
    let rows = [sample, sample, later_row(0, EventTime(0), true)];
    let evidence = rows.map(|row| ConversionEvidence::of(&row.label(), &DelayCurve::default()));
    for (setting, tau) in [("model.floor=0.1", 0.1), ("model.floor=0.4", 0.2), ("model.share=0.5", 0.3)] {
        let objective = Objective::new(&Settings::with(&[setting, "model.estimator=esmm"]));
        let scored = objective.score(
            &rows,
            &[1.0; 16],
            &objective.select(&rows, &evidence),
            &[vec![-(9f32.ln()), 9f32.ln(), -20.0]],
            &evidence,
        );
        assert!(
            (scored[0].propensity - tau).abs() < 1e-6 && (scored[1].propensity - 0.9).abs() < 1e-6,
            "{setting}"
        );
    }
}
