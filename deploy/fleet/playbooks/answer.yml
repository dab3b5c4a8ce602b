# The last task of every play. A board that leaves no answer has failed on the way.
- name: Note the outcome
  delegate_to: localhost
  become: false
  vars:
    ansible_python_interpreter: "{{ ansible_playbook_python }}"
  ansible.builtin.copy:
    content: "{{ answer.stdout | default('done') }}"
    dest: "{{ playbook_dir }}/answers/{{ board }}"
    mode: "0600"
  changed_when: false
