/** The shipped flow is empty: a task does nothing that its user did not ask for. */
export default [];
