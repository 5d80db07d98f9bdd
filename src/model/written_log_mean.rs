//! Finds a logarithmic mean that an equation has written out as a quotient.

use super::expr::{Binary, Expr, Unary};

/// A quotient that has the mean written out in it, with the mean in its place. Written out, it is 0 / 0 at equal ends.
pub fn in_quotient(numerator: &Expr, denominator: &Expr) -> Option<Expr> {
    let [a, b] = match denominator {
        Expr::Unary(Unary::Ln, ratio) => match &**ratio {
            Expr::Binary(Binary::Divide, ends) => (**ends).clone(),
            _ => return None,
        },
        Expr::Sum(parts) => match &parts[..] {
            [(1.0, Expr::Unary(Unary::Ln, a)), (-1.0, Expr::Unary(Unary::Ln, b))] => {
                [(**a).clone(), (**b).clone()]
            }
            _ => return None,
        },
        _ => return None,
    };
    let rest = divided(numerator, &Expr::sum(vec![(1.0, a.clone()), (-1.0, b.clone())]))?;
    Some(Expr::binary(Binary::Multiply, rest, Expr::binary(Binary::LogMean, a, b)))
}

/// A `product` over one of its factors, if that is a multiple of this `difference`.
fn divided(product: &Expr, difference: &Expr) -> Option<Expr> {
    let (form, wanted) = (product.form(), difference.form());
    if form.nonlinear.is_none() && wanted.nonlinear.is_none() {
        let factor = form.terms.first()?.coefficient / wanted.terms.first()?.coefficient;
        let rest = Expr::Sum(vec![(1.0, product.clone()), (-factor, difference.clone())]).form();
        let cancels = rest.terms.is_empty() && rest.constant.abs() <= 1e-12 * form.constant.abs();
        return cancels.then_some(Expr::Number(factor));
    }
    match product {
        _ if product == difference => Some(Expr::Number(1.0)),
        Expr::Sum(parts) if parts.len() == 1 => {
            Some(Expr::sum(vec![(parts[0].0, divided(&parts[0].1, difference)?)]))
        }
        Expr::Binary(op @ (Binary::Multiply | Binary::Divide), both) => {
            let [first, second] = &**both;
            match divided(first, difference) {
                Some(rest) => Some(Expr::binary(*op, rest, second.clone())),
                None if *op == Binary::Multiply => {
                    Some(Expr::binary(*op, first.clone(), divided(second, difference)?))
                }
                None => None,
            }
        }
        _ => None,
    }
}
