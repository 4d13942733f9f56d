package control

// Join adds what the daemon of a node's second mesh has replied to the same request.
func (r *Reply) Join(o Reply) {
	r.Links, r.Recording = append(r.Links, o.Links...), append(r.Recording, o.Recording...)
	if r.Stats != nil {
		r.Stats.Add(*o.Stats)
	}
	if s := r.Status; s != nil {
		s.Interfaces = append(s.Interfaces, o.Status.Interfaces...)
		s.Lacks, s.Faults = append(s.Lacks, o.Status.Lacks...), append(s.Faults, o.Status.Faults...)
		s.Held += o.Status.Held
		s.StandsAside = s.StandsAside || o.Status.StandsAside
	}
}
