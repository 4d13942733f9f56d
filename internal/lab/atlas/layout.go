package atlas

import "math"

type point struct{ X, Y float64 }

// layout places the nodes within a box. Links pull their ends together, and all nodes push each other apart.
func (g graph) layout(width, height, margin float64) []point {
	const rounds, goldenAngle, gravity = 300, 2.399963, 0.08
	at := make([]point, len(g.nodes))
	for i := range at {
		radius := math.Sqrt(float64(i) + 0.5)
		at[i] = point{radius * math.Cos(float64(i)*goldenAngle), radius * math.Sin(float64(i)*goldenAngle)}
	}
	for round := range rounds {
		push := make([]point, len(at))
		apply := func(a, b int, force func(distance float64) float64) {
			dx, dy := at[a].X-at[b].X, at[a].Y-at[b].Y
			distance := max(math.Sqrt(dx*dx+dy*dy), 0.01)
			f := force(distance) / distance
			push[a], push[b] = point{push[a].X + dx*f, push[a].Y + dy*f}, point{push[b].X - dx*f, push[b].Y - dy*f}
		}
		for a := range at {
			for b := range a {
				apply(a, b, func(distance float64) float64 { return 1 / distance })
			}
		}
		for _, l := range g.links {
			apply(l.a, l.b, func(distance float64) float64 { return -distance * distance })
		}
		longest := math.Sqrt(float64(len(at))) / 3 * float64(rounds-round) / rounds
		for i, p := range push {
			p = point{p.X - gravity*at[i].X, p.Y - gravity*at[i].Y}
			share := min(1, longest/max(math.Hypot(p.X, p.Y), 1e-9))
			at[i] = point{at[i].X + p.X*share, at[i].Y + p.Y*share}
		}
	}
	lengthways(at)
	fit(at, func(p *point) *float64 { return &p.X }, 2*margin, width-2*margin)
	fit(at, func(p *point) *float64 { return &p.Y }, margin, height-margin)
	return at
}

// lengthways turns the points, so that they spread furthest from left to right.
func lengthways(at []point) {
	var xx, yy, xy float64
	for _, p := range at {
		xx, yy, xy = xx+p.X*p.X, yy+p.Y*p.Y, xy+p.X*p.Y
	}
	sin, cos := math.Sincos(math.Atan2(2*xy, xx-yy) / 2)
	for i, p := range at {
		at[i] = point{p.X*cos + p.Y*sin, p.Y*cos - p.X*sin}
	}
}

func fit(at []point, axis func(*point) *float64, from, to float64) {
	least, most := math.Inf(1), math.Inf(-1)
	for i := range at {
		least, most = min(least, *axis(&at[i])), max(most, *axis(&at[i]))
	}
	for i := range at {
		value := axis(&at[i])
		*value = math.Round((from+to)/2 + (*value-(least+most)/2)/max(most-least, 1)*(to-from))
	}
}
